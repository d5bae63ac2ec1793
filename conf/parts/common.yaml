# @package _global_
# Hydra itself writes no folders or logs for a single run.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: runs/sweep-${now:%Y%m%d-%H%M%S}
  help:
    template: |
      Usage: lodlearn ${hydra.job.config_name} key=value ...
      The keys and their defaults follow; docs/configuration.md explains them.

      $CONFIG
