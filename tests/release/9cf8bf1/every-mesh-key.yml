# The keys that cannot share a file with `bootstrap` or a `backup`.
mesh:
  peers: [seed.example.com, '192.0.2.7:4000', '[2001:db8::7]:4001']
  key_file: two.key
  plaintext: false
  port: 4002
  name: attic
  local_apps: false
  boundary: [239.255.0.0/16]
