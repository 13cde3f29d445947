# Dask's settings for scheduler, workers and client alike. DASK_CONFIG names this file.
distributed:
  comm:
    # A scheduler runs any code that it is sent. With these, it hears only those who hold the key.
    require-encryption: true
    default-scheme: tls
    tls:
      ca-file: /etc/tilespeckle/tls/tls.crt
      scheduler: &identity
        cert: /etc/tilespeckle/tls/tls.crt
        key: /etc/tilespeckle/tls/tls.key
      worker: *identity
      client: *identity
  scheduler:
    # A run that has lost every worker fails, where it would wait for ever.
    no-workers-timeout: 15m
