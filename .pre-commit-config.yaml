# The hooks call the same make targets as .ci/run, so they use the same tools and settings.
minimum_pre_commit_version: "3.2.0"
default_install_hook_types: [pre-commit, pre-push]
repos:
  - repo: local
    hooks:
      - id: lint
        name: make lint
        entry: make lint
        language: system
        pass_filenames: false
        always_run: true
        stages: [pre-commit]
      - id: checks
        name: make docs check-deploy check-package
        entry: make docs check-deploy check-package
        language: system
        pass_filenames: false
        always_run: true
        stages: [pre-push]
      - id: test
        name: make test
        entry: make test
        language: system
        pass_filenames: false
        always_run: true
        stages: [pre-push]
