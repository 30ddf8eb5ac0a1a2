# The image of this lab's nodes under containerlab: cbtd with BIRD beside it.
FROM cbtd:latest
RUN apt-get update \
    && apt-get install -y --no-install-recommends bird2 \
    && rm -rf /var/lib/apt/lists/*
