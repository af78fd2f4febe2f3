"""The one driver: `lax.scan` over time and `vmap` over replications, in blocks, tiles, threads and devices."""
