version: "2"

run:
  timeout: 10m

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gochecknoinits
    - gocritic
    - misspell
    - modernize
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
    - usetesting
  settings:
    depguard:
      # Imports point one way: cmd, validator, duties, oneshot, alea.
      rules:
        libraries:
          files: ["${base-path}/alea/**", "${base-path}/oneshot/*.go", "${base-path}/signer/tbls/**"]
          deny:
            - {pkg: github.com/libp2p, desc: the libraries bring no transport}
            - {pkg: github.com/attestantio, desc: the libraries know nothing of Ethereum}
            - {pkg: github.com/prometheus, desc: the libraries bring no metrics}
        alea:
          files: ["${base-path}/alea/**", "!$test"]
          deny:
            - {pkg: github.com/alea-dv/dvnode/oneshot, desc: oneshot stands on alea}
        consensus:
          files: ["${base-path}/alea/**", "${base-path}/oneshot/*.go", "!$test"]
          deny:
            - {pkg: github.com/alea-dv/dvnode/signer, desc: keys come in through an interface}
        below-duties:
          files: ["${base-path}/alea/**", "${base-path}/oneshot/**", "${base-path}/signer/**", "${base-path}/p2p/**", "${base-path}/metrics/**", "!$test"]
          deny:
            - {pkg: github.com/alea-dv/dvnode/duties, desc: duties stands above this package}
            - {pkg: github.com/alea-dv/dvnode/validator, desc: validator stands above this package}
        leaves:
          files: ["${base-path}/signer/**", "${base-path}/p2p/**", "${base-path}/metrics/**", "!$test"]
          deny:
            - {pkg: github.com/alea-dv/dvnode/alea, desc: this package is a leaf}
            - {pkg: github.com/alea-dv/dvnode/oneshot, desc: this package is a leaf}
        bft:
          files: ["${base-path}/internal/bft/**", "!$test"]
          list-mode: strict
          allow: [$gostd, golang.org/x/sync, google.golang.org/protobuf, github.com/alea-dv/dvnode/internal/bft]
        shared:
          files: ["${base-path}/internal/safefile/**", "${base-path}/internal/userfile/**", "${base-path}/internal/version/**"]
          list-mode: lax
          allow: [github.com/alea-dv/dvnode/internal/safefile, github.com/alea-dv/dvnode/internal/userfile]
          deny:
            - {pkg: github.com/alea-dv/dvnode, desc: every package may stand on this one}
        no-tools:
          files:
            - $all
            - "!$test"
            - "!${base-path}/internal/tools/**"
            - "!${base-path}/internal/testing/**"
            - "!${base-path}/validator/internal/clustertest/**"
            - "!${base-path}/cmd/dvnode/bench.go"
            - "!${base-path}/cmd/dvnode/devnet.go"
          deny:
            - {pkg: github.com/alea-dv/dvnode/internal/tools, desc: the tools stand on the product}
        no-test-support:
          files: [$all, "!$test", "!${base-path}/internal/testing/**", "!${base-path}/validator/internal/clustertest/**"]
          deny:
            - {pkg: github.com/alea-dv/dvnode/internal/testing, desc: only tests use this}
            - {pkg: github.com/alea-dv/dvnode/validator/internal/clustertest, desc: only tests use this}
        wired-by-validator:
          files: ["${base-path}/alea/**", "${base-path}/oneshot/**", "${base-path}/signer/**", "${base-path}/duties/**", "!$test"]
          deny:
            - {pkg: github.com/alea-dv/dvnode/validator, desc: validator stands above this package}
            - {pkg: github.com/alea-dv/dvnode/p2p, desc: only validator wires the network in}
            - {pkg: github.com/alea-dv/dvnode/metrics, desc: only validator wires the metrics in}
  exclusions:
    generated: strict
    presets: [comments, std-error-handling]

formatters:
  enable: [gofmt, goimports]
