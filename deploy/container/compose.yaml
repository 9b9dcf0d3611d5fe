# Samba with two users, and a gateway in front of it. Run ./make-secrets first.
name: abegate

services:
  samba:
    build:
      context: samba
      dockerfile: Containerfile
    hostname: samba
    init: true
    restart: unless-stopped
    cap_drop: [ALL]
    cap_add: [CHOWN, DAC_OVERRIDE, FOWNER, FSETID, KILL, NET_BIND_SERVICE, SETGID, SETUID]
    security_opt: ["no-new-privileges:true"]
    secrets: [gateway.cred, alice.cred, bob.cred]
    volumes:
      - accounts:/var/lib/samba
      - projects:/srv/projects
    ports: ["127.0.0.1:4445:445"]
    networks:
      default:
        ipv4_address: 172.29.49.2

  # NFS is not published: the engine's proxy would hide a caller's address and port, which are
  # all that keeps others from posing as any user. The host mounts the container's own address.
  gateway:
    build:
      context: ../..
      dockerfile: deploy/container/Containerfile
    image: abegate:0.1.0
    pull_policy: build
    depends_on:
      samba:
        condition: service_healthy
    restart: unless-stopped
    stop_grace_period: 30s
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    secrets: [gateway.cred]
    volumes:
      - ./abegate.toml:/etc/abegate/abegate.toml:ro
      - state:/var/lib/abegate
    networks:
      default:
        ipv4_address: 172.29.49.3

networks:
  default:
    ipam:
      config:
        - subnet: 172.29.49.0/24
          gateway: 172.29.49.1

secrets:
  gateway.cred:
    file: secrets/gateway.cred
  alice.cred:
    file: secrets/alice.cred
  bob.cred:
    file: secrets/bob.cred

volumes:
  accounts:
  projects:
  state:
