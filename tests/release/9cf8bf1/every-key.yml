# With every-mesh-key.yml, every key of this release, each with a value that is not its default.
ipv6: true
interfaces:
  - name: "eth[1-9]*"
    type: packet
    preference: 11
    ttl_threshold: 12
    boundary: [239.255.0.0/16, realm]
    groups: [239.0.0.0/8, 232.0.0.0/8, 'ff0e::/16']
    static_groups: [239.1.1.1, 239.2.0.0/16, {group: 232.1.1.1, source: 10.7.7.7}]
    relay: [mdns, 239.255.0.1]
    masquerade: true
    any_ttl: true
    hosts_only: true
    neighbors: [10.0.0.0/29]
    coalesce: false
    igmp:
      version: 2
      query_interval: 61s
      query_response_interval: 7s
      last_member_query_interval: 300ms
      robustness: 3
      fast_leave: true
      mld_version: 1
      track_hosts: true
      fall_back: false
  - {name: lan0, local_apps: true}
  - {name: wlan0, type: local}
  - {name: tap0, type: tap, address: [10.9.0.1/24, 'fd00:9::1/64']}
  - {name: far, type: tunnel, local: 192.0.2.1, remote: 192.0.2.2, encapsulation: udp, port: 4000, remote_port: 4001}
  - {name: near, type: tunnel, local: 192.0.2.1, remote: 192.0.2.3, encapsulation: ipip}
cores:
  - {groups: [239.0.0.0/8, 238.0.0.0/8], address: 10.255.0.1, backup: 10.255.0.9}
  - {groups: 'ff05::/16', address: 'fd00::1'}
routes:
  - {prefix: 10.255.0.0/24, interface: eth1, via: 10.0.0.2}
bootstrap:
  candidate_bsr: {address: 10.255.0.2, priority: 21, hash_mask_length: 22}
  candidate_core: {address: 10.255.0.3, priority: 23, groups: [237.0.0.0/8]}
  allow_bsrs: [10.255.0.0/24]
  allow_cores: [10.255.0.0/25]
ssm_ranges: [232.1.0.0/16]
msnip:
  ranges: [232.1.1.0/24]
  robustness: 4
  group_map_interval: 31s
  unsolicited_report_interval: 2s
border:
  - upstream: wan0
    protocol: pim
    rps: [{groups: 236.0.0.0/8, address: 198.51.100.1}]
    advertise: [10.1.0.0/16]
    direction: out
    groups: [236.0.0.0/8]
    preference: 41
    designated: true
  - {upstream: wan1, protocol: dvmrp, direction: in}
timers:
  profile: fast
  max_rtx: 5
  hello_interval: 1s
  holdtime: 2s
  rtx_interval: 3s
  join_timeout: 4s
  transient_timeout: 5s
  cache_del_timer: 6s
  echo_interval: 7s
  echo_rtx_interval: 8s
  group_expire_time: 9s
  expected_reply_time: 10s
  bootstrap_period: 11s
  bootstrap_timeout: 12s
  bootstrap_min_interval: 13s
  bootstrap_override: 14s
  core_advertisement_period: 15s
  pulse_interval: 16s
  election_time: 17s
limits:
  groups: 101
  memberships: 102
  sources: 103
  pending_joins: 104
  neighbors: 105
  msnip_hosts: 106
  interest_subscribers: 107
  bootstrap_set: 108
  reassembly: 109
  control_rate: 110
  peers: 111
  relay_rate: 112
  border_flows: 113
  border_routes: 114
decapsulate_from: [10.0.0.0/8]
dataplane: {shards: 3, helpers: 2, poll: busy}
control_socket: /run/other.sock
metrics: {listen: "[::1]:9707"}
