# Cores set by hand. Every router can use this same file: the one that has a core's address,
# best on its loopback device, is that core. The others need a unicast route to it.
interfaces:
  - name: "eth[1-9]*"           # also those that appear later
cores:
  - {groups: 224.0.0.0/4, address: 10.255.0.1}
  - {groups: 239.2.0.0/16, address: 10.255.0.2}     # the longest prefix wins
