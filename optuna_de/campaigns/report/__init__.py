"""A campaign's results for people and other tools: words, HTML, LaTeX, IOHprofiler and MLflow."""
