# The topology of `cbtd lab demo`: four routers in a ring, with a host on each.
#
#           h1            hN is 10.0.N.2, on eth1 of rN.
#           |             The link from rA to rB is 10.0.AB.0/24.
#           r1            r1 is the core, 10.255.0.1.
#          /  \
#   h2 - r2    r3 - h3    The only static routes are those to the core, which are all that
#          \  /           multicast needs. r4 goes through r2, or through r3 if that link
#           r4            has no carrier.
#           |
#           h4
#
# Send from h3 to h4, and see r4's parent before and after a cut:
#   $ cbtd lab up labs/demo/demo.clab.yml
#   $ cbtd lab exec demo h3 cbtd send 239.1.1.1:5000 --rate 100 --duration 10m &
#   $ cbtd lab exec demo h4 cbtd recv 239.1.1.1:5000 --count 100 --timeout 15s
#   $ cbtd lab exec demo r4 cbtd show groups
#   $ cbtd lab exec demo r2 ip link set eth3 down
#   $ cbtd lab exec demo h4 cbtd recv 239.1.1.1:5000 --count 100 --timeout 15s
#   $ cbtd lab exec demo r4 cbtd show groups
#   $ cbtd lab down demo
name: demo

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
        - ip address add 10.0.2.1/24 dev eth1
        - ip address add 10.0.12.2/24 dev eth2
        - ip address add 10.0.24.2/24 dev eth3
        - ip route add 10.255.0.1/32 via 10.0.12.1
    r3:
      exec:
        - ip address add 10.0.3.1/24 dev eth1
        - ip address add 10.0.13.3/24 dev eth2
        - ip address add 10.0.34.3/24 dev eth3
        - ip route add 10.255.0.1/32 via 10.0.13.1
    r4:
      exec:
        - ip address add 10.0.4.1/24 dev eth1
        - ip address add 10.0.24.4/24 dev eth2
        - ip address add 10.0.34.4/24 dev eth3
        - ip route add 10.255.0.1/32 via 10.0.24.2 metric 10
        - ip route add 10.255.0.1/32 via 10.0.34.3 metric 20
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
    h3:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.3.2/24 dev eth1
        - ip route replace default via 10.0.3.1
    h4:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.4.2/24 dev eth1
        - ip route replace default via 10.0.4.1

  links:
    - endpoints: ["h1:eth1", "r1:eth1"]
    - endpoints: ["h2:eth1", "r2:eth1"]
    - endpoints: ["h3:eth1", "r3:eth1"]
    - endpoints: ["h4:eth1", "r4:eth1"]
    - endpoints: ["r1:eth2", "r2:eth2"]
    - endpoints: ["r1:eth3", "r3:eth2"]
    - endpoints: ["r2:eth3", "r4:eth2"]
    - endpoints: ["r3:eth3", "r4:eth3"]
