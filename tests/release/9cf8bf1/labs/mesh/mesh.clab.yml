# Three machines on a network that carries no multicast. Each runs the same command, and their own
# programs then hear each other.
#
#   m1 ---- cloud ---- m2       mN is 10.0.N.2. m1 is the peer that all of them name.
#             |                 m3 sends for an hour, with TTL 1.
#             m3
#
#   $ cbtd lab up labs/mesh/mesh.clab.yml
#   $ cbtd lab exec mesh m1 cbtd recv 239.1.1.1:5000 --count 20 --timeout 15s
#   $ cbtd lab exec mesh m2 cbtd recv 239.1.1.1:5000 --count 20 --timeout 15s
#   $ cbtd lab exec mesh m2 cbtd show peers
# The others go on without the machine that they found each other by:
#   $ cbtd lab exec mesh cloud ip link set eth1 down
#   $ cbtd lab exec mesh m2 cbtd recv 239.1.1.1:5000 --count 20 --timeout 15s
#   $ cbtd lab down mesh
name: mesh

topology:
  defaults:
    kind: linux
    image: cbtd:latest

  nodes:
    m1:
      cmd: cbtd run --peer 10.0.1.2 --key-file /etc/cbtd/key
      binds: [".:/etc/cbtd:ro"]
      exec:
        - ip address add 10.0.1.2/24 dev eth1
        - ip route replace default via 10.0.1.1
    m2:
      cmd: cbtd run --peer 10.0.1.2 --key-file /etc/cbtd/key
      binds: [".:/etc/cbtd:ro"]
      exec:
        - ip address add 10.0.2.2/24 dev eth1
        - ip route replace default via 10.0.2.1
    m3:
      cmd: cbtd run --peer 10.0.1.2 --key-file /etc/cbtd/key
      binds: [".:/etc/cbtd:ro"]
      exec:
        - ip address add 10.0.3.2/24 dev eth1
        - ip route replace default via 10.0.3.1
        - sh -c 'cbtd send 239.1.1.1:5000 --ttl 1 --rate 20 --count 72000 >/dev/null 2>&1 &'
    cloud:
      cmd: sleep infinity
      sysctls:
        net.ipv4.ip_forward: 1
      exec:
        - ip address add 10.0.1.1/24 dev eth1
        - ip address add 10.0.2.1/24 dev eth2
        - ip address add 10.0.3.1/24 dev eth3

  links:
    - endpoints: ["m1:eth1", "cloud:eth1"]
    - endpoints: ["m2:eth1", "cloud:eth2"]
    - endpoints: ["m3:eth1", "cloud:eth3"]
