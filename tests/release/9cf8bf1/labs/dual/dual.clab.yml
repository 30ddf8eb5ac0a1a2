# IPv4 and IPv6 through the same two routers.
#
#   h1 ------------ r1 ------------- r2 ------------ h2
#      10.0.1.0/24     10.0.12.0/24     10.0.2.0/24
#      fd01:1::/64     link-local only  fd01:2::/64
#
# Send a group of each family, and receive both at the other end:
#   $ cbtd lab up labs/dual/dual.clab.yml
#   $ cbtd lab exec dual h1 cbtd send 239.1.1.1:5000 --rate 100 --duration 10m &
#   $ cbtd lab exec dual h1 cbtd send '[ff05::1:7]:5000' --rate 100 --duration 10m &
#   $ cbtd lab exec dual h2 cbtd recv 239.1.1.1:5000 --count 100 --timeout 15s
#   $ cbtd lab exec dual h2 cbtd recv '[ff05::1:7]:5000' --count 100 --timeout 15s
# Each family has its own roles and trees:
#   $ cbtd lab exec dual r2 cbtd show interfaces
#   $ cbtd lab exec dual r2 cbtd explain ff05::1:7
#   $ cbtd lab tree dual ff05::1:7
#   $ cbtd lab down dual
name: dual

topology:
  defaults:                 # a router; hosts replace cmd
    kind: linux
    image: cbtd:latest
    cmd: cbtd run -c /etc/cbtd/cbtd.yml
    binds:
      - .:/etc/cbtd:ro
    sysctls:
      net.ipv4.ip_forward: 1
      net.ipv6.conf.all.disable_ipv6: 0
      # Addresses work at once, without the second or two of the check for duplicates.
      net.ipv6.conf.default.accept_dad: 0

  nodes:
    r1:
      sysctls:
        net.ipv6.conf.all.forwarding: 1
      exec:
        - ip address add 10.0.1.1/24 dev eth1
        - ip address add fd01:1::1/64 dev eth1
        - ip address add 10.0.12.1/24 dev eth2
        - ip address add fe80::1/64 dev eth2
        - ip route add 10.0.2.0/24 via 10.0.12.2
        - ip route add fd01:2::/64 via fe80::2 dev eth2
    r2:
      sysctls:
        net.ipv6.conf.all.forwarding: 1
      exec:
        - ip address add 10.0.2.1/24 dev eth1
        - ip address add fd01:2::1/64 dev eth1
        - ip address add 10.0.12.2/24 dev eth2
        - ip address add fe80::2/64 dev eth2
        - ip route add 10.0.1.0/24 via 10.0.12.1
        - ip route add fd01:1::/64 via fe80::1 dev eth2
    h1:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.1.2/24 dev eth1
        - ip address add fd01:1::2/64 dev eth1
        - ip route replace default via 10.0.1.1
        - ip route add multicast ff05::/16 dev eth1 table local
    h2:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.2.2/24 dev eth1
        - ip address add fd01:2::2/64 dev eth1
        - ip route replace default via 10.0.2.1
        - ip route add multicast ff05::/16 dev eth1 table local

  links:
    - endpoints: ["h1:eth1", "r1:eth1"]
    - endpoints: ["r1:eth2", "r2:eth2"]
    - endpoints: ["r2:eth1", "h2:eth1"]
