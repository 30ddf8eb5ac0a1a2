# Gives this machine's containers and programs multicast with those of other machines. Run the same
# on each, with the same key, and with PEER naming any one of them.
#
#   docker build -t cbtd .
#   (umask 077; docker run --rm cbtd cbtd keygen > examples/mesh/key)     # once; copy it to the others
#   PEER=seed.example.com docker compose -f examples/mesh/compose.yaml up -d
#
# Then, on two machines:
#   docker run --rm cbtd cbtd recv 239.1.1.1:5000 --count 50
#   docker run --rm cbtd cbtd send 239.1.1.1:5000 --ttl 1
services:
  cbtd:
    image: ${CBTD_IMAGE:-cbtd:latest}
    # docker0 is the default network, and br-* are those that Compose and users make.
    command: cbtd run --peer ${PEER:?name another machine} --key-file /etc/cbtd/key -i docker0 -i br-*
    network_mode: host
    restart: unless-stopped
    cap_drop: [ALL]
    # The second is for a key file that only its owner may read. For a faster way to this machine's own
    # programs, add NET_ADMIN, and `devices: [/dev/net/tun]`.
    cap_add: [NET_RAW, DAC_READ_SEARCH]
    read_only: true
    tmpfs: [/run]
    volumes: [".:/etc/cbtd:ro"]
