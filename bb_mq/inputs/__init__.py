"""Users' files, read into items.

    files       folders, archives, compression and encodings   -> each file's bytes or text
    json, xml   objects and elements                           -> records
    workbooks   xlsx sheets                                    -> tables
    tables      CSV and TSV                                    -> records
    labels      a record's named fields                        -> its key and kind
    systems     what `--from` knows of each voting system      -> which files, and which labels
    reader      all of the above                               -> items
    rules       a rules file and its rolls                     -> what a manifest pins
    repeats     finds the items that share a key
    spool       holds the checked items until they are posted

A post cannot be taken back, so nothing here guesses at a key, or skips what looks like a record:
where a file can be read in two ways, it is refused with the option that settles it.
"""
