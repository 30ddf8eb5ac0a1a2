# Two sites, joined by a UDP tunnel across a router that knows no multicast and neither site.
#
#              192.0.2.0/24       198.51.100.0/24
#   h1 ---- r1 ------------ wan ----------------- r2 ---- h2     r2 is the core, 10.255.0.1.
#            `================ tunnel ============'              hN is 10.0.N.2, and sends for an hour.
#
# Each host hears the other. h1 is no member at first, so its data goes to the core in IP-in-IP:
#   $ cbtd lab up labs/sites/sites.clab.yml
#   $ cbtd lab exec sites h2 cbtd recv 239.1.1.1:5000 --count 20 --timeout 15s
#   $ cbtd lab exec sites h1 cbtd recv 239.1.1.2:5000 --count 20 --timeout 15s
#   $ cbtd lab exec sites r1 cbtd show neighbors
# The network between the sites fails, and comes back:
#   $ cbtd lab exec sites wan ip link set eth2 down
#   $ cbtd lab exec sites r2 cbtd show interfaces
#   $ cbtd lab exec sites wan ip link set eth2 up
#   $ cbtd lab exec sites h1 cbtd recv 239.1.1.2:5000 --count 20 --timeout 15s
#   $ cbtd lab down sites
name: sites

topology:
  defaults:
    kind: linux
    image: cbtd:latest

  nodes:
    r1:
      cmd: cbtd run -c /etc/cbtd/r1.yml
      binds: [".:/etc/cbtd:ro"]
      exec:
        - ip address add 10.0.1.1/24 dev eth1
        - ip address add 192.0.2.1/24 dev eth2
        - ip route add 198.51.100.0/24 via 192.0.2.254
    r2:
      cmd: cbtd run -c /etc/cbtd/r2.yml
      binds: [".:/etc/cbtd:ro"]
      exec:
        - ip address add 10.255.0.1/32 dev lo
        - ip address add 10.0.2.1/24 dev eth1
        - ip address add 198.51.100.1/24 dev eth2
        - ip route add 192.0.2.0/24 via 198.51.100.254
    wan:
      cmd: sleep infinity
      sysctls:
        net.ipv4.ip_forward: 1
      exec:
        - ip address add 192.0.2.254/24 dev eth1
        - ip address add 198.51.100.254/24 dev eth2
    h1:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.1.2/24 dev eth1
        - ip route replace default via 10.0.1.1
        - sh -c 'cbtd send 239.1.1.1:5000 --rate 20 --count 72000 >/dev/null 2>&1 &'
    h2:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.2.2/24 dev eth1
        - ip route replace default via 10.0.2.1
        - sh -c 'cbtd send 239.1.1.2:5000 --rate 20 --count 72000 >/dev/null 2>&1 &'

  links:
    - endpoints: ["h1:eth1", "r1:eth1"]
    - {endpoints: ["r1:eth2", "wan:eth1"], mtu: 1500}
    - {endpoints: ["wan:eth2", "r2:eth2"], mtu: 1500}
    - endpoints: ["r2:eth1", "h2:eth1"]
