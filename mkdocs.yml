site_name: lifmpi
theme: { name: readthedocs, highlightjs: false, navigation_depth: 2 }
use_directory_urls: false
strict: true
validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }
hooks: [scripts/reference.py]
extra_css: [site.css]
nav:
  - Start: [index.md, tutorial.md, python.md, validation.md, other-tools.md]
  - How to: [how-to/gaps.md, how-to/pollutant.md, how-to/prevalence.md, how-to/survey.md, how-to/soil.md, how-to/cokriging.md, how-to/stations.md, how-to/cluster.md]
  - Topics: [model.md, responses.md, maps.md, variables.md, time.md, regions.md, change-points.md, files.md, clusters.md]
  - Reference: [commands.md, reference-commands.md, reference-python.md]
  - Background: [methods.md, estimators.md, benchmarks.md, studies.md, bibliography.md, contributing.md]
