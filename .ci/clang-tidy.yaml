# Left out:
# - easily-swappable-parameters: the C files take their signatures from DPDK and from Rust.
# - DeprecatedOrUnsafeBufferHandling: it asks for C11's memcpy_s, which glibc does not have.
Checks: >
  bugprone-*, cert-*, clang-analyzer-*, clang-diagnostic-*, performance-*, portability-*,
  -bugprone-easily-swappable-parameters,
  -clang-analyzer-security.insecureAPI.DeprecatedOrUnsafeBufferHandling
WarningsAsErrors: '*'
