# So that .ci/docker need not wait for the first health check.
services:
  router:
    healthcheck: {interval: 1s}
