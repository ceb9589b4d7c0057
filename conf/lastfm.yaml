# Last.fm-1K listening histories: no header; user, time, artist id, artist, track id, track.
format: tsv
user_col: 0
time_col: 1
action_col: 3
# The paper keeps the 5,000 most played artists; the rest are pooled here.
max_actions: 5000
