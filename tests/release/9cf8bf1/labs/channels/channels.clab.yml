# Forty channels, of which only the watched ones are sent.
#
#   studio ------- r1 -------- r2 ------- viewer      The studio, 10.0.1.2, offers 232.1.1.1 to .40
#       10.0.1.0/24  10.0.12.0/24  10.0.2.0/24        for an hour. Each sender waits for MSNIP.
#
# Watch channel 7. Its sender starts, and r1 has one tree:
#   $ cbtd lab up labs/channels/channels.clab.yml
#   $ cbtd lab exec channels viewer cbtd recv 232.1.1.7:5000 --source 10.0.1.2 --count 20 --timeout 15s
#   $ cbtd lab exec channels r1 cbtd show groups
# Soon after the viewer has left, it stops. The other 39 send nothing:
#   $ cbtd lab exec channels studio timeout 15 sh -c 'until grep 1.7:.stop /tmp/log; do sleep 0.2; done'
#   $ cbtd lab exec channels studio grep -v sending /tmp/log
#   $ cbtd lab exec channels r1 cbtd show counters
#   $ cbtd lab down channels
name: channels

topology:
  defaults:
    kind: linux
    image: cbtd:latest

  nodes:
    r1:
      cmd: cbtd run -c /etc/cbtd/cbtd.yml
      binds: [".:/etc/cbtd:ro"]
      exec:
        - ip address add 10.0.1.1/24 dev eth1
        - ip address add 10.0.12.1/24 dev eth2
    r2:
      cmd: cbtd run -c /etc/cbtd/cbtd.yml
      binds: [".:/etc/cbtd:ro"]
      exec:
        - ip address add 10.0.2.1/24 dev eth1
        - ip address add 10.0.12.2/24 dev eth2
        - ip route add 10.0.1.0/24 via 10.0.12.1
    studio:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.1.2/24 dev eth1
        - >-
          sh -c 'for n in $$(seq 40); do
          cbtd send 232.1.1.$$n:5000 --msnip --interface eth1 --rate 50 --duration 1h >>/tmp/log 2>&1 &
          done'
    viewer:
      cmd: sleep infinity
      exec:
        - ip address add 10.0.2.2/24 dev eth1
        - ip route replace default via 10.0.2.1

  links:
    - endpoints: ["studio:eth1", "r1:eth1"]
    - endpoints: ["r1:eth2", "r2:eth2"]
    - endpoints: ["r2:eth1", "viewer:eth1"]
