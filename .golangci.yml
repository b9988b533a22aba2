version: "2"

run:
  relative-path-mode: gomod
  allow-serial-runners: true
  build-tags: [guest]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
  uniq-by-line: false

formatters:
  enable: [gofmt, goimports]
  settings:
    goimports:
      local-prefixes: [broadside]

linters:
  default: standard
  enable:
    - bidichk
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - forbidigo
    - gocheckcompilerdirectives
    - misspell # with no locale, it takes British and American spellings
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - unparam

  settings:
    # The import rules. "broadside/" is any package of this module, and a name
    # that ends in $ is one package without those below it.
    depguard:
      rules:
        leaves:
          files: ["${base-path}/certs/**", "${base-path}/rawlink/**", "${base-path}/driver/**", "!$test"]
          deny:
            - {pkg: broadside/, desc: "certs, rawlink and driver import no other package of ours"}
        driver:
          files: ["${base-path}/driver/**", "!$test"]
          deny:
            - {pkg: os/exec, desc: "the driver runs no outside program"}
        pure:
          files:
            - ${base-path}/certs/**
            - ${base-path}/discovery/**
            - ${base-path}/bulk/**
            - ${base-path}/internal/proto/**
            - "!$test"
          list-mode: strict
          allow:
            - $gostd
            - broadside/certs$
            - broadside/internal/proto/
            - github.com/bits-and-blooms/
            - golang.org/x/crypto/cryptobyte
          deny:
            - {pkg: os, desc: "pure code has no disk or process"}
            - {pkg: io/ioutil, desc: "pure code has no disk"}
            - {pkg: path/filepath, desc: "pure code has no disk"}
            - {pkg: net, desc: "pure code has no socket"}
            - {pkg: syscall, desc: "pure code makes no system call"}
            - {pkg: log, desc: "pure code returns what happened and does not log it"}
            - {pkg: crypto/rand, desc: "pure code takes randomness as an argument"}
            - {pkg: math/rand$, desc: "pure code takes a *rand.Rand of math/rand/v2 as an argument"}
        # certs is left out: several goroutines use its cache of checked signatures.
        one-goroutine:
          files:
            - ${base-path}/discovery/**
            - ${base-path}/bulk/**
            - ${base-path}/internal/proto/**
            - "!$test"
          deny:
            - {pkg: sync, desc: "pure code runs on its caller's goroutine"}
        index:
          files: ["!${base-path}/filestore/**"]
          deny:
            - {pkg: go.etcd.io/bbolt, desc: "only filestore knows the index"}
        node-parts:
          files:
            - ${base-path}/internal/node/*/**
            - "!${base-path}/internal/node/engine/**"
            - "!${base-path}/internal/node/sim/**"
          list-mode: lax
          allow:
            - broadside/internal/node/workqueue$
            - broadside/internal/node/monitor$
            - broadside/internal/node/scheduler$
          deny:
            - {pkg: broadside/internal/node, desc: "a part imports neither the node nor another part; it names what it needs in an interface"}
        base:
          files: ["${base-path}/internal/base/**", "!$test"]
          list-mode: lax
          allow: [broadside/internal/base/]
          deny:
            - {pkg: broadside/, desc: "the helpers in internal/base know nothing of the product"}
        content:
          files: ["${base-path}/internal/content/**", "!$test"]
          deny:
            - {pkg: broadside/internal/node, desc: "publishing and importing work without a node"}
            - {pkg: broadside/internal/daemon, desc: "publishing and importing work without a daemon"}
        modes:
          files: ["!${base-path}/internal/mode/**", "!${base-path}/internal/cli/**", "!${base-path}/internal/test/**", "!$test"]
          deny:
            - {pkg: broadside/internal/mode, desc: "the core knows no optional mode; internal/cli wires them in"}
        tests:
          files: ["!${base-path}/internal/test/**", "!$test"]
          deny:
            - {pkg: broadside/internal/test, desc: "only tests import the test machinery"}
        main:
          files: ["${base-path}/cmd/broadside/**", "!$test"]
          list-mode: lax
          allow: [broadside/internal/cli$]
          deny:
            - {pkg: broadside/, desc: "main only calls internal/cli"}
        planner:
          files: ["!${base-path}/internal/planner/**", "!${base-path}/cmd/broadside-sim/**"]
          deny:
            - {pkg: broadside/internal/planner, desc: "the planner is no part of the firmware"}

    # An exclusion below keeps the rules of pure code to those packages.
    forbidigo:
      analyze-types: true
      forbid:
        - pattern: ^time\.(Now|Since|Until|Sleep|After|AfterFunc|Tick|NewTimer|NewTicker)$
          pkg: ^time$
          msg: pure code takes the time as an argument
        - pattern: ^context\.With(Timeout|Deadline)
          pkg: ^context$
          msg: pure code has no timer
        - pattern: ^rand\.(N|(Int|Uint|Float|ExpFloat|NormFloat)\w*|Perm|Shuffle)$
          pkg: ^math/rand/v2$
          msg: pure code takes a *rand.Rand as an argument
        - pattern: ^(fmt\.Print(f|ln)?|print(ln)?)$
          msg: pure code writes nothing
        - pattern: ^os\.Root\.(Open|OpenFile|Create)$
          msg: use osfile.OpenIn, or files of 2 GiB fail on a 32-bit device

    nolintlint:
      require-explanation: true
      require-specific: true

    revive:
      rules:
        - name: context-as-argument
          arguments: [{allowTypesBefore: "*testing.T,testing.TB"}]
        - name: error-naming
        - name: error-return
        - name: exported
        - name: indent-error-flow
        - name: package-comments
        - name: receiver-naming
        - name: var-naming

  exclusions:
    rules:
      - linters: [forbidigo]
        text: pure code
        path-except: ^(certs|discovery|bulk|internal/proto|internal/node|internal/content/fetch)/
      - linters: [forbidigo]
        text: pure code
        path: ^internal/node/engine/
      - linters: [forbidigo, unparam]
        path: _test\.go$
      # A Close whose result matters is not deferred.
      - linters: [errcheck]
        source: ^\s*defer .*\.Close\(\)
      # Output to a terminal has nowhere to report its own failure.
      - linters: [errcheck]
        text: "`fmt\\.Fprint(f|ln)?`"
