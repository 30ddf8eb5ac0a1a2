interfaces:
  - name: "eth*"            # every network that the container is on
cores:
  - {groups: 224.0.0.0/4, address: 10.231.1.254}    # the router itself
