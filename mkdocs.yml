site_name: dualglm
theme:
  name: readthedocs
nav:
  - A first analysis: index.md
  - Overdispersed counts: overdispersion.md
  - Reading a comparison: comparison.md
  - Which interval can I trust?: calibration.md
  - Specs and formulas: specs.md
  - Families and links: families.md
  - Priors: priors.md
  - Command line and files: files.md
  - Large data: large-data.md
  - Coming from elsewhere: equivalents.md
  - Methods: methods.md
  - Limits: limits.md
  - Speed and evidence: performance.md
  - API: api.md
  - Architecture: architecture.md
