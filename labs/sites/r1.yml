interfaces:
  - name: eth1
  - {name: site-2, type: tunnel, local: 192.0.2.1, remote: 198.51.100.1, encapsulation: udp}
cores:
  - {groups: 239.0.0.0/8, address: 10.255.0.1}
routes:                     # the kernel knows no way to these
  - {prefix: 10.255.0.1/32, interface: site-2}
  - {prefix: 10.0.2.0/24, interface: site-2}       # for channels of site 2's senders
