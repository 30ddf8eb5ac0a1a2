# A border router that brings a provider's feed into the domain, as an IGMP proxy.
interfaces:
  - name: eth1
  - name: eth3                  # the provider; listed only to give it a boundary
    boundary: [239.255.0.0/16]
cores:
  - {groups: 239.0.0.0/8, address: 10.255.0.1}
border:
  upstream: eth3
  preference: 10                # lower is better; of several border routers, one forwards
