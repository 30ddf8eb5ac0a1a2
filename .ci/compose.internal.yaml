# Puts the Compose example on networks with no way out. They are macvlan networks, because Docker's
# firewall rules for an internal bridge network drop multicast. .ci/docker creates the parents.
networks:
  left:
    internal: true
    driver: macvlan
    driver_opts: {parent: "${CBTD_LEFT}"}
    ipam: {config: [{subnet: 10.231.1.0/24}]}
  right:
    internal: true
    driver: macvlan
    driver_opts: {parent: "${CBTD_RIGHT}"}
    ipam: {config: [{subnet: 10.231.2.0/24}]}
services:
  router:
    healthcheck: {interval: 1s}
