version: "2"

run:
  timeout: 10m
  build-tags: [released, sharing]
  allow-serial-runners: true

linters:
  default: standard
  enable:
    - bidichk        # invisible characters that reorder source text
    - durationcheck  # a duration times a duration
    - errorlint      # comparisons and formats that lose wrapped errors
    - gocheckcompilerdirectives
    - makezero       # append to a slice made with a length
    - nilnesserr     # returning an error known to be nil
    - nolintlint
    - reassign       # writes to another package's variables
    - unconvert
    - wastedassign
  settings:
    nolintlint:
      require-explanation: true
      require-specific: true

formatters:
  enable:
    - gofmt
    - goimports

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
