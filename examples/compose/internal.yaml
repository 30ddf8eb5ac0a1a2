# Puts the example on networks with no way out. They are macvlan networks, because Docker's firewall
# rules for an internal bridge network drop multicast.
#
#   docker compose -f examples/compose/compose.yaml -f examples/compose/internal.yaml up --exit-code-from receiver
#   docker compose -f examples/compose/compose.yaml -f examples/compose/internal.yaml down
#
# Docker makes a dummy device for each network. If the kernel has no dummy devices, make two bridges
# with `ip link add NAME up type bridge`, and name them in CBTD_LEFT and CBTD_RIGHT.
networks:
  left:
    internal: true
    driver: macvlan
    driver_opts: {parent: "${CBTD_LEFT:-}"}
    ipam: {config: [{subnet: 10.231.1.0/24}]}
  right:
    internal: true
    driver: macvlan
    driver_opts: {parent: "${CBTD_RIGHT:-}"}
    ipam: {config: [{subnet: 10.231.2.0/24}]}
