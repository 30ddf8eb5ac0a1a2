# Nine senders and one tree. A router keeps one entry for a group, however many send to it.
#
#   s2     s1     s3       sN sends from 10.0.N.11, .12 and .13, for an hour.
#   |      |      |        r1 is the core, 10.255.0.1.
#   r2 --- r1 --- r3 - h4  The link from rA to rB is 10.0.AB.0/24.
#
# Listen to one sender, and then to all nine:
#   $ cbtd lab up labs/senders/senders.clab.yml
#   $ cbtd lab exec senders h4 cbtd recv 239.1.1.1:5000 --source 10.0.2.11 --count 1 --timeout 15s
#   $ cbtd lab exec senders h4 cbtd recv 239.1.1.1:5000 --count 180 --timeout 15s
# r1 and r3 have one entry each. r2 has senders but no member, so it has none:
#   $ cbtd lab exec senders r1 cbtd show groups
#   $ cbtd lab exec senders r2 cbtd show groups
#   $ cbtd lab exec senders r3 cbtd show groups
#   $ cbtd lab down senders
name: senders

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
        - ip route add 10.255.0.1/32 via 10.0.12.1
    r3:
      exec:
        - ip address add 10.0.3.1/24 dev eth1
        - ip address add 10.0.13.3/24 dev eth2
        - ip address add 10.0.4.1/24 dev eth3
        - ip route add 10.255.0.1/32 via 10.0.13.1
    s1:
      cmd: sleep infinity
      exec:
        - >-
          sh -c 'for n in 11 12 13; do
          ip address add 10.0.1.$$n/24 dev eth1;
          cbtd send 239.1.1.1:5000 --interface 10.0.1.$$n --duration 1h >/dev/null 2>&1 &
          done'
    s2:
      cmd: sleep infinity
      exec:
        - >-
          sh -c 'for n in 11 12 13; do
          ip address add 10.0.2.$$n/24 dev eth1;
          cbtd send 239.1.1.1:5000 --interface 10.0.2.$$n --duration 1h >/dev/null 2>&1 &
          done'
    s3:
      cmd: sleep infinity
      exec:
        - >-
          sh -c 'for n in 11 12 13; do
          ip address add 10.0.3.$$n/24 dev eth1;
          cbtd send 239.1.1.1:5000 --interface 10.0.3.$$n --duration 1h >/dev/null 2>&1 &
          done'
    h4:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.4.2/24 dev eth1
        - ip route replace default via 10.0.4.1

  links:
    - endpoints: ["s1:eth1", "r1:eth1"]
    - endpoints: ["s2:eth1", "r2:eth1"]
    - endpoints: ["s3:eth1", "r3:eth1"]
    - endpoints: ["h4:eth1", "r3:eth3"]
    - endpoints: ["r1:eth2", "r2:eth2"]
    - endpoints: ["r1:eth3", "r3:eth2"]
