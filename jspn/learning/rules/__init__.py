"""The paper's four rules, one file each."""
