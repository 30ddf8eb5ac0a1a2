# The least that works, and the same as `cbtd run -i eth1 -i eth2`.
# With neither `cores` nor `bootstrap`, the routers elect a core among themselves.
interfaces:
  - name: eth1
  - name: eth2
