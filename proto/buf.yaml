version: v2
lint:
  use: [STANDARD]
breaking:
  use: [FILE]
  # Only Allot's own code is generated from these, so their names may change. CI holds their
  # encoding to the baseline, with .ci/wire_check.py.
  ignore: [allot/cluster, allot/raft]
