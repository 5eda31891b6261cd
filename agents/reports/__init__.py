"""Tables, figures and the HTML report. They read results, and never change them."""
