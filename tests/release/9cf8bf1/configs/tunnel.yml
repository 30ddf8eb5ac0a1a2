# A site that reaches the core across a network with no multicast. The far router has the same
# tunnel with `local` and `remote` swapped.
interfaces:
  - name: eth1
  - name: site-b
    type: tunnel
    local: 192.0.2.1
    remote: 198.51.100.1
    encapsulation: udp          # or ipip, where the path lets IP protocols 4 and 7 through
cores:
  - {groups: 239.0.0.0/8, address: 10.255.0.1}
routes:
  - {prefix: 10.255.0.0/24, interface: site-b}      # joins follow this, not the kernel's routes
