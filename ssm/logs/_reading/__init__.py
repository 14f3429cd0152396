"""From a file's tables to checked, sorted readings and anchors."""
