# Both border routers. With equal preferences, the one that claims the role first keeps it.
interfaces:
  - name: "eth[1-9]*"       # not eth0, which is containerlab's management network
cores:
  - {groups: 239.0.0.0/8, address: 10.255.0.3}
border:
  upstream: eth1
