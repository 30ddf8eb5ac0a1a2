# Every key of a lab in this release.
name: every-key
prefix: ""
mgmt: {network: clab}
settings: {}
topology:
  defaults:
    kind: linux
    image: cbtd:latest
    env: {FROM: defaults}
  kinds:
    linux:
      exec: [ip link set lo up]
  groups:
    routers:
      env: {GROUP: routers}
      aliases: [router]
      auto-remove: true
      cap-add: [NET_RAW]
      certificate: {issue: false}
      cpu: 1
      cpu-set: "0"
      dns: {servers: [192.0.2.53]}
      healthcheck: {test: [CMD, cbtd, status]}
      memory: 1Gb
      mgmt-ipv4: 192.0.2.2
      mgmt-ipv6: 2001:db8::2
      ports: ["9707:9707"]
      position: 1,1
      restart-policy: always
      runtime: docker
      shm-size: 64m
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
