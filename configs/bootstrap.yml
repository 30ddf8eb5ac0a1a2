# One of the few routers that should be the core. If it fails, the next best takes over.
# Routers with minimal.yml learn the result, and stand in only when no such router is left.
interfaces:
  - name: "eth[1-9]*"
bootstrap:
  candidate_bsr:
    address: 10.255.0.1         # one of this router's own, which all others can reach
    priority: 100               # higher is better
  candidate_core:
    address: 10.255.0.1
    priority: 10                # lower is better
    groups: [239.0.0.0/8]
