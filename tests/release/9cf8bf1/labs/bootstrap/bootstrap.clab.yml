# Three routers that are told nothing of cores.
#
#   h1 - r1 ------- r2 - h2      hN is 10.0.N.2, and rN has the loopback 10.255.0.N.
#          \       /             The link from rA to rB is 10.0.AB.0/24.
#            - r3 -              r3 has the highest address, so it becomes the BSR.
#
# See which core the group has got, and why:
#   $ cbtd lab up labs/bootstrap/bootstrap.clab.yml
#   $ cbtd lab exec bootstrap h1 cbtd send 239.1.1.1:5000 --rate 100 --duration 10m &
#   $ cbtd lab exec bootstrap h2 cbtd recv 239.1.1.1:5000 --count 100 --timeout 30s
#   $ cbtd lab exec bootstrap r1 cbtd show cores 239.1.1.1
# Cut off r3, which is both its core and the BSR. The other two elect anew:
#   $ cbtd lab exec bootstrap r3 sh -c 'ip link set eth1 down; ip link set eth2 down'
#   $ cbtd lab exec bootstrap h2 cbtd recv 239.1.1.1:5000 --count 100 --timeout 30s
#   $ cbtd lab exec bootstrap r1 cbtd show cores
#   $ cbtd lab down bootstrap
name: bootstrap

topology:
  defaults:                 # a router; hosts replace cmd
    kind: linux
    image: cbtd:latest
    cmd: cbtd run -c /etc/cbtd/cbtd.yml
    binds:
      - .:/etc/cbtd:ro
    sysctls:
      # Advertisements and IP-in-IP are unicast, which the kernel routes.
      net.ipv4.ip_forward: 1
      net.ipv4.conf.all.rp_filter: 0
      net.ipv4.conf.default.rp_filter: 0

  nodes:
    r1:
      exec:
        - ip address add 10.255.0.1/32 dev lo
        - ip address add 10.0.1.1/24 dev eth1
        - ip address add 10.0.12.1/24 dev eth2
        - ip address add 10.0.13.1/24 dev eth3
        - ip route add 10.255.0.2/32 via 10.0.12.2
        - ip route add 10.255.0.3/32 via 10.0.13.3
    r2:
      exec:
        - ip address add 10.255.0.2/32 dev lo
        - ip address add 10.0.2.1/24 dev eth2
        - ip address add 10.0.12.2/24 dev eth1
        - ip address add 10.0.23.2/24 dev eth3
        - ip route add 10.255.0.1/32 via 10.0.12.1
        - ip route add 10.255.0.3/32 via 10.0.23.3
    r3:
      exec:
        - ip address add 10.255.0.3/32 dev lo
        - ip address add 10.0.13.3/24 dev eth1
        - ip address add 10.0.23.3/24 dev eth2
        - ip route add 10.255.0.1/32 via 10.0.13.1
        - ip route add 10.255.0.2/32 via 10.0.23.2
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
    - endpoints: ["h2:eth1", "r2:eth2"]
    - endpoints: ["r1:eth2", "r2:eth1"]
    - endpoints: ["r1:eth3", "r3:eth1"]
    - endpoints: ["r2:eth3", "r3:eth2"]
