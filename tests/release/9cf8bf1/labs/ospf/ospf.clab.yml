# Four routers whose unicast routes come from OSPF, spoken by BIRD 2. cbtd follows the kernel's
# routing table, so it needs no setting for that.
#
#             r2                 hN is 10.0.N.2, and r1 is the core, 10.255.0.1.
#           /    \               The link from rA to rB is 10.0.AB.0/24.
#   h1 - r1        r4 - h4       The links of r3 cost more.
#           \    /
#             r3
#
# `cbtd lab` needs BIRD on this machine (the package bird2). For containerlab, build its image:
# docker build -t cbtd-bird labs/ospf
#
# Wait for OSPF, which takes a few seconds, and for the branch from r4 to the core:
#   $ cbtd lab up labs/ospf/ospf.clab.yml
#   $ cbtd lab exec ospf h1 cbtd send 239.1.1.1:5000 --rate 100 --duration 10m &
#   $ cbtd lab exec ospf h4 cbtd recv 239.1.1.1:5000 --count 10 --timeout 30s
#   $ cbtd lab exec ospf r4 birdc show route
#   $ cbtd lab exec ospf r4 cbtd show groups
# Cut the link to r4's parent while h4 listens. The report's longest gap is the outage:
#   $ cbtd lab exec ospf h4 cbtd recv 239.1.1.1:5000 --count 300 --timeout 30s &
#   $ sleep 1
#   $ cbtd lab exec ospf r2 ip link set eth3 down
#   $ wait $!
#   $ cbtd lab exec ospf r4 cbtd show groups
#   $ cbtd lab down ospf
name: ospf

topology:
  defaults:                 # a router; hosts replace cmd
    kind: linux
    image: cbtd-bird:latest
    cmd: cbtd run -c /etc/cbtd/cbtd.yml
    binds:
      - .:/etc/cbtd:ro
      - bird.conf:/etc/bird/bird.conf:ro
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
        - mkdir -p /run/bird
        - bird -c /etc/bird/bird.conf
    r2:
      exec:
        - ip address add 10.0.12.2/24 dev eth2
        - ip address add 10.0.24.2/24 dev eth3
        - mkdir -p /run/bird
        - bird -c /etc/bird/bird.conf
    r3:
      exec:
        - ip address add 10.0.13.3/24 dev eth2
        - ip address add 10.0.34.3/24 dev eth3
        - mkdir -p /run/bird
        - bird -c /etc/bird/bird.conf
    r4:
      exec:
        - ip address add 10.0.4.1/24 dev eth1
        - ip address add 10.0.24.4/24 dev eth2
        - ip address add 10.0.34.4/24 dev eth3
        - mkdir -p /run/bird
        - bird -c /etc/bird/bird.conf
    h1:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.1.2/24 dev eth1
        - ip route replace default via 10.0.1.1
    h4:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.4.2/24 dev eth1
        - ip route replace default via 10.0.4.1

  links:
    - endpoints: ["h1:eth1", "r1:eth1"]
    - endpoints: ["h4:eth1", "r4:eth1"]
    - endpoints: ["r1:eth2", "r2:eth2"]
    - endpoints: ["r1:eth3", "r3:eth2"]
    - endpoints: ["r2:eth3", "r4:eth2"]
    - endpoints: ["r3:eth3", "r4:eth3"]
