# Print an optspec for argparse to handle cmd's options that are independent of any subcommand.
function __fish_wisp_mirror_global_optspecs
    string join \n data-dir= config= log-level= log-format= source= jetstream= relay= directory= plc= handle-resolver= proxy= allow-private-hosts= settle= stall-timeout= request-timeout= reconcile-every= fail-on= listen= base-domain= host= no-index= serve-paths= serve-history= on-change= metrics-listen= labeler= hide-label= exclude= publish= from= s3-endpoint= s3-region= cache-size= backup= backup-endpoint= backup-region= keep-versions= keep-daily= keep-within= keep-deleted= min-free-space= max-total-size= max-file-size= max-site-size= max-entries= max-subfs-depth= max-subfs-records= max-account-size= max-account-sites= max-account-records= max-record-bytes= max-repo-size= max-frame-size= h/help V/version
end

function __fish_wisp_mirror_needs_command
    # Figure out if the current invocation already has a command.
    set -l cmd (commandline -opc)
    set -e cmd[1]
    argparse -s (__fish_wisp_mirror_global_optspecs) -- $cmd 2>/dev/null
    or return
    if set -q argv[1]
        # Also print the command, so this can be used to figure out what it is.
        echo $argv[1]
        return 1
    end
    return 0
end

function __fish_wisp_mirror_using_subcommand
    set -l cmd (__fish_wisp_mirror_needs_command)
    test -z "$cmd"
    and return 1
    contains -- $cmd[1] $argv
end

complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -s V -l version -d 'Print version'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "run" -d 'Backfill, then follow the firehose until stopped'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "sync" -d 'Bring the mirror up to date once, and exit'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "status" -d 'Show the stream\'s position and each site\'s state'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "serve" -d 'Serve the data directory over HTTP, with no network use'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "config" -d 'Print a web-server configuration'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "block" -d 'Take an account or a site out of the served tree'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "unblock" -d 'Put a blocked account or site back'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "purge" -d 'Block an account or a site, and erase its files, blobs and history'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "forget" -d 'Erase an account\'s or a site\'s files, blobs and history, without blocking it'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "history" -d 'List the kept versions of a site'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "diff" -d 'Show what changed between two versions of a site'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "pin" -d 'Serve one version of a site, whatever is published later'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "unpin" -d 'Serve a pinned site\'s newest version again'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "republish" -d 'Put a kept version of a site back on a PDS'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "export" -d 'Write one version of a site as plain files, or as a web archive'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "archive" -d 'Write sites and their proofs into one CAR file'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "import" -d 'Check an archive, and rebuild its sites'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "backup" -d 'Copy the whole mirror to a directory or a bucket'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "restore" -d 'Fill an empty data directory from a backup'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "retire" -d 'Forget a backup or a bucket that is gone for good'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "verify" -d 'Check the database, the proofs, the blobs and every served file; or an archive, or a backup'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "gc" -d 'Remove expired versions and unused blobs'
complete -c wisp-mirror -n "__fish_wisp_mirror_needs_command" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand run" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand sync" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l deleted -d 'Also list the deleted sites that can still be exported'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -l json -d 'Print one JSON object'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand status" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand serve" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -f -a "nginx" -d 'Print blocks to include in nginx\'s http {}'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -f -a "caddy" -d 'Print blocks to import in a Caddyfile'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and not __fish_seen_subcommand_from nginx caddy help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l http -d 'Serve plain HTTP at this address [default: port 80 for nginx, HTTPS for Caddy]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l tls-cert -d 'Also serve HTTPS on port 443, with this certificate chain' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l tls-key -d 'The certificate\'s private key' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from nginx" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l http -d 'Serve plain HTTP at this address [default: port 80 for nginx, HTTPS for Caddy]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from caddy" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from help" -f -a "nginx" -d 'Print blocks to include in nginx\'s http {}'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from help" -f -a "caddy" -d 'Print blocks to import in a Caddyfile'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand config; and __fish_seen_subcommand_from help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand block" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unblock" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -s y -l yes -d 'Do not ask for a confirmation'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand purge" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -s y -l yes -d 'Do not ask for a confirmation'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand forget" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l files -d 'Name the files that each version added, changed and removed'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -l json -d 'Print one JSON object'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand history" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand diff" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l version -d 'A number from `history` [default: the version that is served, or else the last]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand pin" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand unpin" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l version -d 'A number from `history` [default: the pinned version, or else the last]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l to -d 'Publish it in this account, or under this name' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l dry-run -d 'Say what would be written, and write nothing'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -l force -d 'Replace a different site that is live there'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand republish" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l to -d 'A new directory, a file whose name ends in .tar.gz, .zip or .wacz, or - to print one file' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l version -d 'A number from `history` [default: the last version, even of a deleted site]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l only -d 'Only this file or directory of the site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l url -d 'For .wacz: the address to file the site under [default: its first own domain, or else its host name]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l partial -d 'Write what there is of a damaged version or an incomplete deploy, and list the rest'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l history -d 'For .wacz: make each kept version a capture at its own date'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -l force -d 'Replace what is at PATH; of a directory, all that it holds'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand export" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l to -d 'The file to write' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l history -d 'Include every kept version'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l deleted -d 'Include the deleted sites that are kept'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l force -d 'Replace the file if it exists'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -l partial -d 'With --force: replace it even if damage leaves the new archive incomplete'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand archive" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l require-proof -d 'Refuse the archive unless every account\'s key is proven by its PLC log'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l pins -d 'Pin the sites that were pinned when archived. Only for an archive that you trust'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -l partial -d 'Take the sound sites of a damaged archive, and list the rest'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand import" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -l take-over -d 'Go on with the backup that this mirror was restored from, or fill one again that has been lost'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand backup" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand restore" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand retire" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -l repair -d 'Make the database, files and blobs again from each other, remove strays, and queue a download of the rest'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand verify" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l data-dir -d 'Where the mirror lives [default: $STATE_DIRECTORY, else ./wisp-data]' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l config -d 'A TOML file whose keys are the options\' names, plus `targets`' -r -F
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l log-level -d 'The least important messages to log' -r -f -a "error\t''
warn\t''
info\t''
debug\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l log-format -d 'How to write logs; auto is journal under systemd, and text elsewhere' -r -f -a "auto\t''
text\t''
journal\t''
json\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l source -d 'Where to hear of changes: the relay\'s firehose, the targets\' own hosts, or Jetstream' -r -f -a "relay\t''
pds\t''
jetstream\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l jetstream -d 'The server for --source jetstream; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l relay -d 'The relay whose firehose to follow; repeat for failover' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l directory -d 'Who lists the network\'s accounts, with listReposByCollection [default: the first relay]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l plc -d 'The directory of did:plc documents' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l handle-resolver -d 'An XRPC resolveHandle service [default: DNS TXT, then HTTPS]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l proxy -d 'An HTTP proxy for every request and the stream; variables such as HTTPS_PROXY are ignored' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l allow-private-hosts -d 'Let DID documents, handles and redirects lead to private addresses and plain HTTP' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l settle -d 'How long an author must be quiet before a change to subfs records alone is built' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l stall-timeout -d 'Reconnect after this long without an event, or with --source pds without a pong' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l request-timeout -d 'Give up on a request after this long without a byte' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l reconcile-every -d 'Check every account against its PDS once in this time' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l fail-on -d 'Which faults make `sync` exit with 1: any, or only those at our end' -r -f -a "any\t''
local\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l listen -d 'Where to serve the sites over HTTP [default: nowhere for run, else 127.0.0.1:8080]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l base-domain -d 'Each site gets a host name one label under this [default: localhost]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l host -d 'Serve a site under a domain of your own; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l no-index -d 'Do not list the mirrored sites at the base domain' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l serve-paths -d 'Serve /ACCOUNT/SITE/ on the base domain in place, not as a redirect; the sites then share an origin' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l serve-history -d 'Serve each kept version under a host name of its own' -r -f -a "true\t''
false\t''"
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l on-change -d 'A shell command to run after the served tree changes, with the changes as JSON Lines on stdin' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l metrics-listen -d 'Where the daemon serves the operator\'s page, /healthz and /metrics' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l labeler -d 'Hide what this labeler labels; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l hide-label -d 'A label that hides an account or a site; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l exclude -d 'Leave out the sites that match this glob on ACCOUNT/SITE, such as \'*/pr-*\'; repeatable' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l publish -d 'Keep a copy of the served sites in this bucket. Needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l from -d 'For serve: read the sites from this bucket, with no data directory' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l s3-endpoint -d 'The S3-compatible server [default: Amazon S3]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l s3-region -d 'The bucket\'s region' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l cache-size -d 'The memory that serve --from may use for files and versions' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l backup -d 'Keep a backup in this directory or at s3://BUCKET/PREFIX' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l backup-endpoint -d 'The backup\'s S3-compatible server [default: --s3-endpoint]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l backup-region -d 'The region of the backup\'s bucket [default: --s3-region]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l keep-versions -d 'Versions to keep of each site [default: 10 for named targets, 2 for the whole network]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l keep-daily -d 'Also keep the last version of each of the last N days with a change [default: 30 for named targets, else 0]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l keep-within -d 'Also keep a version this long after it is replaced [default: 7d for named targets without --keep-versions]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l keep-deleted -d 'How long a deleted site or account stays restorable [default: forever for named targets, else 24h]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l min-free-space -d 'Stop writing sites and blobs when less than this is free' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l max-total-size -d 'The most that all blobs and files may take, history included [default: no bound]' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l max-file-size -d 'The largest file, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l max-site-size -d 'The largest site, as stored and as decoded' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l max-entries -d 'The most files, directories and subfs nodes in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l max-subfs-depth -d 'The most subfs records inside one another' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l max-subfs-records -d 'The most subfs records in one site' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l max-account-size -d 'The most that one account\'s sites may take together' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l max-account-sites -d 'The most sites of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l max-account-records -d 'The most wisp records of one account' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l max-record-bytes -d 'The most that the wisp records of one account, or of one site, may take' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l max-repo-size -d 'The largest whole repository, from a host that cannot send part of one' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l max-frame-size -d 'The largest firehose frame' -r
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l dry-run -d 'Say what would be removed, and remove nothing'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -l unexplained -d 'Also remove the blobs that no version lists. They may be all that is left of a lost history'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand gc" -s h -l help -d 'Print help'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "run" -d 'Backfill, then follow the firehose until stopped'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "sync" -d 'Bring the mirror up to date once, and exit'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "status" -d 'Show the stream\'s position and each site\'s state'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "serve" -d 'Serve the data directory over HTTP, with no network use'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "config" -d 'Print a web-server configuration'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "block" -d 'Take an account or a site out of the served tree'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "unblock" -d 'Put a blocked account or site back'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "purge" -d 'Block an account or a site, and erase its files, blobs and history'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "forget" -d 'Erase an account\'s or a site\'s files, blobs and history, without blocking it'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "history" -d 'List the kept versions of a site'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "diff" -d 'Show what changed between two versions of a site'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "pin" -d 'Serve one version of a site, whatever is published later'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "unpin" -d 'Serve a pinned site\'s newest version again'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "republish" -d 'Put a kept version of a site back on a PDS'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "export" -d 'Write one version of a site as plain files, or as a web archive'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "archive" -d 'Write sites and their proofs into one CAR file'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "import" -d 'Check an archive, and rebuild its sites'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "backup" -d 'Copy the whole mirror to a directory or a bucket'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "restore" -d 'Fill an empty data directory from a backup'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "retire" -d 'Forget a backup or a bucket that is gone for good'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "verify" -d 'Check the database, the proofs, the blobs and every served file; or an archive, or a backup'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "gc" -d 'Remove expired versions and unused blobs'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and not __fish_seen_subcommand_from run sync status serve config block unblock purge forget history diff pin unpin republish export archive import backup restore retire verify gc help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and __fish_seen_subcommand_from config" -f -a "nginx" -d 'Print blocks to include in nginx\'s http {}'
complete -c wisp-mirror -n "__fish_wisp_mirror_using_subcommand help; and __fish_seen_subcommand_from config" -f -a "caddy" -d 'Print blocks to import in a Caddyfile'
