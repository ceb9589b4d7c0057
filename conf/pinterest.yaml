# One table of pins, repins and likes, as `switchingflow generate` writes it.
# Pins and repins show a user's taste, and the likes are judged against it.
train_where: kind != 'like'
input_where: kind = 'like'
owner_col: owner
