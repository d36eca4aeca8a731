"""The settings of Sphinx. build.py gathers the pages, and then runs it."""

import lattice

project = "neurolattice"
release = lattice.__version__
extensions = ["myst_nb", "equations"]

myst_enable_extensions = ["dollarmath", "deflist", "colon_fence"]
myst_heading_anchors = 4  # the anchors that GitHub gives to headings
myst_update_mathjax = False
smartquotes = False  # quoted words are often values to type
highlight_language = "text"
nb_execution_mode = "off"  # the notebooks hold their outputs, and .ci/examples.py runs them

python_maximum_signature_line_length = 200
toc_object_entries_show_parents = "hide"
add_function_parentheses = False

html_theme = "furo"
html_title = f"{project} {release}"
html_static_path = ["static"]
html_css_files = ["style.css"]
html_math_renderer = "mathml"
html_copy_source = False
html_use_index = False
html_show_copyright = False
html_show_search_summary = False  # it fetches each page, which a browser forbids on file://
