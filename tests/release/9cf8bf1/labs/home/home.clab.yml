# A gateway with a provider and two LANs. Nothing routes multicast until you start cbtd on it, as
# docs/recipes.md does in several ways.
#
#                          lan1 ---- tv         10.0.1.2
#   isp ---- wan   gw
#   192.0.2.9              lan2 ---- nas        10.0.2.2
#
#   $ cbtd lab up labs/home/home.clab.yml
#   $ cbtd lab exec home gw cbtd run -i lan1 -i lan2 &
#   $ cbtd lab exec home nas cbtd send 239.1.1.1:5000 --duration 10m &
#   $ cbtd lab exec home tv cbtd recv 239.1.1.1:5000 --count 10 --timeout 15s
#   $ cbtd lab down home
name: home

topology:
  defaults:
    kind: linux
    image: cbtd:latest
    cmd: sleep infinity

  nodes:
    gw:
      sysctls:
        net.ipv4.ip_forward: 1
      exec:
        - ip address add 192.0.2.1/24 dev wan
        - ip address add 10.0.1.1/24 dev lan1
        - ip address add 10.0.2.1/24 dev lan2
    isp:
      exec:
        - ip address add 192.0.2.9/24 dev eth1
        - ip route replace default via 192.0.2.1
    tv:
      exec:
        - ip address add 10.0.1.2/24 dev eth1
        - ip route replace default via 10.0.1.1
    nas:
      exec:
        - ip address add 10.0.2.2/24 dev eth1
        - ip route replace default via 10.0.2.1

  links:
    - endpoints: ["gw:wan", "isp:eth1"]
    - endpoints: ["gw:lan1", "tv:eth1"]
    - endpoints: ["gw:lan2", "nas:eth1"]
