"""Users' files, read into items.

    sources    paths, folders, standard input and gzip    -> bytes
    text       encodings                                  -> chunks of text
    json       JSON Lines, objects and arrays             -> records
    tables     CSV and TSV                                -> records
    labels     a record's named fields                    -> its key and kind
    reader     all of the above, in that order            -> items
    spool      holds the checked items until they are posted

A post cannot be taken back, so nothing here guesses at a key: where a file can be read in two
ways, it is refused with the option that settles it.
"""
