# Two regions, 40 ms apart. The stream crosses once, although three machines in the east want it.
#
#   w1 --+                    +-- e1      wN is 10.1.N.2 and eN is 10.2.N.2. w1 is the peer that
#        west ==== 40 ms ==== east -- e2  all of them name. w2 sends for an hour, with TTL 1.
#   w2 --+                    +-- e3
#
#   $ cbtd lab up labs/regions/regions.clab.yml
#   $ for node in e1 e2 e3; do cbtd lab exec regions $node cbtd recv 239.1.1.1:5000 --count 200 --timeout 30s & done
#   $ cbtd lab exec regions e1 cbtd recv 239.1.1.1:5000 --count 100 --timeout 30s
#   $ for node in e1 e2 e3; do cbtd lab exec regions $node cbtd show paths; done
#   $ cbtd lab exec regions e3 cbtd trace 239.1.1.1
#   $ wait
#   $ cbtd lab down regions
#
# containerlab has no `delay` in its files. There, remove that line, and run
# `containerlab tools netem set --delay 40ms -i wan -n NODE` for west and for east.
name: regions

topology:
  defaults:
    kind: linux
    image: cbtd:latest

  groups:
    machines:
      cmd: cbtd run --peer 10.1.1.2 --key-file /etc/cbtd/key
      binds: [".:/etc/cbtd:ro"]
    networks:
      cmd: sleep infinity
      sysctls:
        net.ipv4.ip_forward: 1

  nodes:
    w1:
      group: machines
      exec: [ip address add 10.1.1.2/24 dev eth1, ip route replace default via 10.1.1.1]
    w2:
      group: machines
      exec:
        - ip address add 10.1.2.2/24 dev eth1
        - ip route replace default via 10.1.2.1
        - sh -c 'cbtd send 239.1.1.1:5000 --ttl 1 --rate 20 --count 72000 >/dev/null 2>&1 &'
    e1:
      group: machines
      exec: [ip address add 10.2.1.2/24 dev eth1, ip route replace default via 10.2.1.1]
    e2:
      group: machines
      exec: [ip address add 10.2.2.2/24 dev eth1, ip route replace default via 10.2.2.1]
    e3:
      group: machines
      exec: [ip address add 10.2.3.2/24 dev eth1, ip route replace default via 10.2.3.1]
    west:
      group: networks
      exec:
        - ip address add 10.1.1.1/24 dev eth1
        - ip address add 10.1.2.1/24 dev eth2
        - ip address add 10.0.0.1/24 dev wan
        - ip route add 10.2.0.0/16 via 10.0.0.2
    east:
      group: networks
      exec:
        - ip address add 10.2.1.1/24 dev eth1
        - ip address add 10.2.2.1/24 dev eth2
        - ip address add 10.2.3.1/24 dev eth3
        - ip address add 10.0.0.2/24 dev wan
        - ip route add 10.1.0.0/16 via 10.0.0.1

  links:
    - endpoints: ["w1:eth1", "west:eth1"]
    - endpoints: ["w2:eth1", "west:eth2"]
    - endpoints: ["e1:eth1", "east:eth1"]
    - endpoints: ["e2:eth1", "east:eth2"]
    - endpoints: ["e3:eth1", "east:eth3"]
    - endpoints: ["west:wan", "east:wan"]
      delay: 40ms
