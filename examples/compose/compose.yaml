# A sender and a receiver on different Docker networks, with cbtd between them.
#
#   sender ---- left ---- router ---- right ---- receiver
#          10.231.1.0/24         10.231.2.0/24
#
#   docker build -t cbtd .
#   docker compose -f examples/compose/compose.yaml up --exit-code-from receiver
#   docker compose -f examples/compose/compose.yaml down
services:
  router:
    image: ${CBTD_IMAGE:-cbtd:latest}
    cap_drop: [ALL]
    cap_add: [NET_RAW]
    read_only: true
    tmpfs: [/run]
    # The folder, because a container keeps seeing a single file's old text after an editor replaces it.
    volumes: [".:/etc/cbtd:ro"]
    networks:
      left: {ipv4_address: 10.231.1.254}
      right: {ipv4_address: 10.231.2.254}

  # Your own programs go here. They need no capability and no route, only a multicast TTL above 1.
  sender:
    image: ${CBTD_IMAGE:-cbtd:latest}
    command: cbtd send 239.1.1.1:5000 --rate 20 --duration 10m
    cap_drop: [ALL]
    healthcheck: {disable: true}
    networks: [left]

  receiver:
    image: ${CBTD_IMAGE:-cbtd:latest}
    command: cbtd recv 239.1.1.1:5000 --count 50 --timeout 30s
    cap_drop: [ALL]
    healthcheck: {disable: true}
    networks: [right]

networks:
  left:
    ipam: {config: [{subnet: 10.231.1.0/24}]}
  right:
    ipam: {config: [{subnet: 10.231.2.0/24}]}
