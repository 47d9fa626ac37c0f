"""Pure text: templates, chat messages, and writing and parsing the answer."""
