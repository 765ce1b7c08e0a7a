from bb_mq.cli import main

main(prog_name="bb-mq")
