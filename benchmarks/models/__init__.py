"""The benchmarks' models. Those of `real_cases` use only names of the release, which builds them too."""
