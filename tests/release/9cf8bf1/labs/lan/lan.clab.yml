# Two routers on one LAN. Only its designated router (DR) serves it, so nothing arrives twice.
#
#           h1            h1 is 10.0.1.2, and r1 is the core, 10.255.0.1.
#           |             The link from rA to rB is 10.0.AB.0/24.
#           r1
#          /  \           The LAN is 10.0.0.0/24, on a switch that snoops IGMP.
#        r2    r3         r2 is .2, r3 is .3, h2 is .12 and h3 is .13.
#         |    |
#     +---+----+---+      For containerlab, create the switch first:
#     h2           h3     sudo ip link add cbtd-lan up type bridge
#
# Receive on the LAN, and see which router is its DR and querier:
#   $ cbtd lab up labs/lan/lan.clab.yml
#   $ cbtd lab exec lan h1 cbtd send 239.1.1.1:5000 --rate 100 --duration 10m &
#   $ cbtd lab exec lan h2 cbtd recv 239.1.1.1:5000 --count 100 --timeout 15s
#   $ cbtd lab exec lan r3 cbtd show interfaces
# Unplug r2 from the LAN, and r3 takes over:
#   $ cbtd lab exec lan r2 ip link set eth1 down
#   $ cbtd lab exec lan h3 cbtd recv 239.1.1.1:5000 --count 100 --timeout 15s
#   $ cbtd lab exec lan r3 cbtd show groups
#   $ cbtd lab down lan
name: lan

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
        - ip address add 10.255.0.1/32 dev lo
        - ip address add 10.0.1.1/24 dev eth1
        - ip address add 10.0.12.1/24 dev eth2
        - ip address add 10.0.13.1/24 dev eth3
    r2:
      exec:
        - ip address add 10.0.0.2/24 dev eth1
        - ip address add 10.0.12.2/24 dev eth2
        - ip route add 10.255.0.1/32 via 10.0.12.1
    r3:
      exec:
        - ip address add 10.0.0.3/24 dev eth1
        - ip address add 10.0.13.3/24 dev eth2
        - ip route add 10.255.0.1/32 via 10.0.13.1
    h1:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.1.2/24 dev eth1
        - ip route replace default via 10.0.1.1
    h2:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.0.12/24 dev eth1
        - ip route replace default via 10.0.0.2
    h3:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.0.13/24 dev eth1
        - ip route replace default via 10.0.0.2
    cbtd-lan:
      kind: bridge

  links:
    - endpoints: ["h1:eth1", "r1:eth1"]
    - endpoints: ["r1:eth2", "r2:eth2"]
    - endpoints: ["r1:eth3", "r3:eth2"]
    - endpoints: ["r2:eth1", "cbtd-lan:lan-r2"]
    - endpoints: ["r3:eth1", "cbtd-lan:lan-r3"]
    - endpoints: ["h2:eth1", "cbtd-lan:lan-h2"]
    - endpoints: ["h3:eth1", "cbtd-lan:lan-h3"]
