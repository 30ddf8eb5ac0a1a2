# Five routers in a ring, which survives the loss of a link.
#
#   h1 - r1 ----- r2 ----- r3 - h3     hN is 10.0.N.2, and r1 is the core, 10.255.0.1.
#        |                 |           The link from rA to rB is 10.0.AB.0/24.
#        r5 -------------- r4          r3 has a static route through r2, and a spare through r4.
#
# Build the branch from r3 to the core:
#   $ cbtd lab up labs/ring/ring.clab.yml
#   $ cbtd lab exec ring h1 cbtd send 239.1.1.1:5000 --rate 100 --duration 10m &
#   $ cbtd lab exec ring h3 cbtd recv 239.1.1.1:5000 --count 10 --timeout 30s
#   $ cbtd lab exec ring r3 cbtd show groups
# Cut the link to r3's parent while h3 listens. The report's longest gap is the outage:
#   $ cbtd lab exec ring h3 cbtd recv 239.1.1.1:5000 --count 300 --timeout 30s &
#   $ sleep 1
#   $ cbtd lab exec ring r2 ip link set eth3 down
#   $ wait $!
#   $ cbtd lab exec ring r3 cbtd show groups
#   $ cbtd lab down ring
name: ring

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
        - ip address add 10.0.15.1/24 dev eth5
    r2:
      exec:
        - ip address add 10.0.12.2/24 dev eth1
        - ip address add 10.0.23.2/24 dev eth3
        - ip route add 10.255.0.1/32 via 10.0.12.1
    r3:
      exec:
        - ip address add 10.0.3.1/24 dev eth1
        - ip address add 10.0.23.3/24 dev eth2
        - ip address add 10.0.34.3/24 dev eth4
        - ip route add 10.255.0.1/32 via 10.0.23.2 metric 10
        - ip route add 10.255.0.1/32 via 10.0.34.4 metric 20
    r4:
      exec:
        - ip address add 10.0.34.4/24 dev eth3
        - ip address add 10.0.45.4/24 dev eth5
        - ip route add 10.255.0.1/32 via 10.0.45.5
    r5:
      exec:
        - ip address add 10.0.15.5/24 dev eth1
        - ip address add 10.0.45.5/24 dev eth4
        - ip route add 10.255.0.1/32 via 10.0.15.1
    h1:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.1.2/24 dev eth1
        - ip route replace default via 10.0.1.1
    h3:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.3.2/24 dev eth1
        - ip route replace default via 10.0.3.1

  links:
    - endpoints: ["h1:eth1", "r1:eth1"]
    - endpoints: ["h3:eth1", "r3:eth1"]
    - endpoints: ["r1:eth2", "r2:eth1"]
    - endpoints: ["r2:eth3", "r3:eth2"]
    - endpoints: ["r3:eth4", "r4:eth3"]
    - endpoints: ["r4:eth5", "r5:eth4"]
    - endpoints: ["r5:eth1", "r1:eth5"]
