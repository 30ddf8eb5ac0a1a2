# A router between a backbone and hosts that it does not trust.
interfaces:
  - name: eth1                  # the backbone
    preference: 10              # lower is better: this router wants to be the link's DR
    neighbors: [10.0.0.0/29]    # only these may speak CBT
    boundary: [239.255.0.0/16]  # local-scope groups stay on this site
  - name: eth2                  # an office LAN
    hosts_only: true
    static_groups: [239.1.1.1]  # for a device that sends no IGMP
  - name: "vlan*"               # one set-top box on each
    hosts_only: true
    igmp:
      version: 2
      query_interval: 60s
      fast_leave: true
cores:
  - {groups: 239.0.0.0/8, address: 10.255.0.1}
  - {groups: 239.255.0.0/16, address: 10.255.0.7}  # this router: their core must be on the site
limits:
  groups: 5000
  control_rate: 2000
metrics:
  listen: "127.0.0.1:9707"      # /metrics and /healthz
