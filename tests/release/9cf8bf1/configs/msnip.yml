# The router of a rack of encoders, which send a stream only while somebody watches it.
interfaces:
  - name: eth1
  - {name: eth2, hosts_only: true}
cores:
  - {groups: 239.0.0.0/8, address: 10.255.0.1}
ssm_ranges: [232.0.0.0/8]       # the default; these groups need no core
msnip:
  ranges: [232.0.0.0/8, 239.10.0.0/16]
