# A provider's feed enters a domain that has two border routers.
#
#            +- b1 -+               feed is 192.0.2.9, on a snooping switch that is also the
#   feed (switch)    r3 - h3        querier. b1 and b2 are 192.0.2.1 and .2 there.
#            +- b2 -+               r3 is the core, 10.255.0.3, and h3 is 10.0.3.2.
#
# Watch the feed. The switch sends it to the designated border only:
#   $ cbtd lab up labs/border/border.clab.yml
#   $ cbtd lab exec border feed cbtd send 239.1.1.1:5000 --rate 100 --duration 10m &
#   $ cbtd lab exec border h3 cbtd recv 239.1.1.1:5000 --count 100 --timeout 30s
#   $ cbtd lab exec border feed bridge mdb show
#   $ cbtd lab exec border b1 cbtd show border
#   $ cbtd lab exec border b2 cbtd show border
# Take b1's upstream away. Then b2 is the border, in both directions:
#   $ cbtd lab exec border b1 ip link set eth1 down
#   $ cbtd lab exec border h3 cbtd recv 239.1.1.1:5000 --count 100 --timeout 30s
#   $ cbtd lab exec border h3 cbtd send 239.2.2.2:5000 --rate 100 --duration 10m &
#   $ cbtd lab exec border feed cbtd recv 239.2.2.2:5000 --count 100 --timeout 30s
#   $ cbtd lab down border
name: border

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
    feed:
      cmd: sleep infinity
      exec:
        - ip link add br0 type bridge mcast_snooping 1 mcast_querier 1 mcast_query_response_interval 100
        - ip link set eth1 master br0
        - ip link set eth2 master br0
        - ip address add 192.0.2.9/24 dev br0
        - ip link set br0 up
        - ip route replace default via 192.0.2.2
    b1:
      cmd: cbtd run -c /etc/cbtd/border.yml
      exec:
        - ip address add 192.0.2.1/24 dev eth1
        - ip address add 10.0.13.1/24 dev eth2
        - ip route add 10.255.0.3/32 via 10.0.13.3
    b2:
      cmd: cbtd run -c /etc/cbtd/border.yml
      exec:
        - ip address add 192.0.2.2/24 dev eth1
        - ip address add 10.0.23.2/24 dev eth2
        - ip route add 10.255.0.3/32 via 10.0.23.3
    r3:
      exec:
        - ip address add 10.255.0.3/32 dev lo
        - ip address add 10.0.13.3/24 dev eth1
        - ip address add 10.0.23.3/24 dev eth2
        - ip address add 10.0.3.1/24 dev eth3
    h3:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.3.2/24 dev eth1
        - ip route replace default via 10.0.3.1

  links:
    - endpoints: ["feed:eth1", "b1:eth1"]
    - endpoints: ["feed:eth2", "b2:eth1"]
    - endpoints: ["b1:eth2", "r3:eth1"]
    - endpoints: ["b2:eth2", "r3:eth2"]
    - endpoints: ["h3:eth1", "r3:eth3"]
