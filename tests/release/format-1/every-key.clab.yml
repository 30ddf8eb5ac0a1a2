# Every key of a format 1 lab.
name: every-key
prefix: ""
topology:
  defaults:
    kind: linux
    image: cbtd:latest
    env: {FROM: defaults}
  kinds:
    linux:
      exec: [ip link set lo up]
  nodes:
    r1:
      cmd: cbtd run -i 'eth*'
      exec: ["sh -c 'echo $$HOME'"]
      binds: ["cbtd.yml:/etc/cbtd/cbtd.yml:ro", "data:/data:rw"]
      sysctls: {net.ipv4.ip_forward: 1}
      env: {NUMBER: 7}
      network-mode: none
      image-pull-policy: never
      group: routers
      labels: {role: router}
    lan: {kind: bridge}
  links:
    - endpoints: ["r1:eth1", "lan:port1"]
    - type: veth
      endpoints:
        - {node: r1, interface: eth2, mac: "02:00:00:00:00:07"}
        - {node: lan, interface: port2}
      mtu: 1400
      labels: {role: backup}
      vars: {cost: 1}
