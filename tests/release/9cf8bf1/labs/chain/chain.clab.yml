# Three routers in a row. The middle one is the core, 10.255.0.1.
#
#   h1 ---------- r1 ----------- r2 ----------- r3 ---------- h2
#     10.0.1.0/24   10.0.12.0/24   10.0.23.0/24   10.0.2.0/24
#
# Send from one end, and join at the other:
#   $ cbtd lab up labs/chain/chain.clab.yml
#   $ cbtd lab exec chain h1 cbtd send 239.1.1.1:5000 --rate 100 --duration 10m &
#   $ cbtd lab exec chain h2 cbtd recv 239.1.1.1:5000 --count 100 --timeout 15s
# h1 is no member, so r1 is off the tree and sends IP-in-IP to the core:
#   $ cbtd lab exec chain r2 cbtd show groups
#   $ cbtd lab exec chain r1 cbtd show counters
#   $ cbtd lab down chain
name: chain

topology:
  defaults:                 # a router; hosts replace cmd
    kind: linux
    image: cbtd:latest
    cmd: cbtd run -c /etc/cbtd/cbtd.yml
    binds:
      - .:/etc/cbtd:ro
    sysctls:
      # IP-in-IP to the core is unicast, which the kernel routes.
      net.ipv4.ip_forward: 1
      net.ipv4.conf.all.ignore_routes_with_linkdown: 1
      net.ipv4.conf.all.rp_filter: 0
      net.ipv4.conf.default.rp_filter: 0

  nodes:
    r1:
      exec:
        - ip address add 10.0.1.1/24 dev eth1
        - ip address add 10.0.12.1/24 dev eth2
        - ip route add 10.0.0.0/8 via 10.0.12.2
    r2:
      exec:
        - ip address add 10.255.0.1/32 dev lo
        - ip address add 10.0.12.2/24 dev eth1
        - ip address add 10.0.23.2/24 dev eth2
        - ip route add 10.0.1.0/24 via 10.0.12.1
        - ip route add 10.0.2.0/24 via 10.0.23.3
    r3:
      exec:
        - ip address add 10.0.2.1/24 dev eth1
        - ip address add 10.0.23.3/24 dev eth2
        - ip route add 10.0.0.0/8 via 10.0.23.2
    h1:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.1.2/24 dev eth1
        - ip route replace default via 10.0.1.1
    h2:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.2.2/24 dev eth1
        - ip route replace default via 10.0.2.1

  links:
    - endpoints: ["h1:eth1", "r1:eth1"]
    - endpoints: ["r1:eth2", "r2:eth1"]
    - endpoints: ["r2:eth2", "r3:eth2"]
    - endpoints: ["r3:eth1", "h2:eth1"]
