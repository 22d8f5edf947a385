# twemproxy in front of three larders: nutcracker -c nutcracker.yml -a 127.0.0.1
larder:
  listen: 127.0.0.1:11211
  hash: fnv1a_64
  distribution: ketama
  # Above load_wait, or a slow load would count as a dead node.
  timeout: 6000
  # twemproxy shares these among its clients, and replies on each keep their order, so one slow
  # load delays whoever shares its connection.
  server_connections: 16
  auto_eject_hosts: true
  server_failure_limit: 2
  server_retry_timeout: 30000
  servers:
    - 127.0.0.1:11212:1 one
    - 127.0.0.1:11213:1 two
    - 127.0.0.1:11214:1 three
