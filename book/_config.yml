title: Large deviations by cloning
author: the ssepld project
copyright: ""
only_build_toc_files: false
exclude_patterns: [_build, _ext, data, "**.ipynb_checkpoints"]
bibtex_bibfiles: [references.bib]

execute:
  execute_notebooks: force
  run_in_temp: true  # as a downloaded notebook runs: in an empty folder
  timeout: 900  # per cell: an old processor that also runs the tests needs minutes for some
  stderr_output: warn  # so that `build -W` refuses a page that prints a warning nobody expected

parse:
  myst_enable_extensions: [amsmath, colon_fence, deflist, dollarmath]

html:
  use_multitoc_numbering: false

sphinx:
  recursive_update: true
  extra_extensions: [sphinx.ext.autodoc, sphinx.ext.napoleon, sphinx-mathjax-offline]
  local_extensions:
    docstrings: _ext
    downloads: _ext
    offline_plots: _ext
    solutions: _ext
  config:
    nb_execution_raise_on_error: true
    nb_execution_show_tb: true
    nb_merge_streams: true
    nb_render_markdown_format: myst
    suppress_warnings: [myst.domains, mystnb.unknown_mime_type]
    myst_heading_anchors: 3
    bibtex_reference_style: author_year
    html_show_copyright: false
    html_context: {default_mode: light}
    html_theme_options:
      navbar_persistent: []
      home_page_in_toc: true
      use_fullscreen_button: false
    default_role: literal
    toc_object_entries_show_parents: hide
    autodoc_typehints: none
    autodoc_member_order: bysource
    napoleon_google_docstring: false
    napoleon_use_param: false  # keeps "lam, s" as one entry
    napoleon_use_rtype: false
    napoleon_use_ivar: true
