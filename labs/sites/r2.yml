interfaces:
  - name: eth1
  - {name: site-1, type: tunnel, local: 198.51.100.1, remote: 192.0.2.1, encapsulation: udp}
cores:
  - {groups: 239.0.0.0/8, address: 10.255.0.1}
routes:
  - {prefix: 10.0.1.0/24, interface: site-1}       # for channels of site 1's senders
