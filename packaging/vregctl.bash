# shellcheck shell=bash
# Completion for vregctl. vregctl itself lists the candidates, including rail and profile names.
_vregctl() {
    local words word
    # COMP_WORDS will not do, because bash also splits it at the ":" and "=" of a bus address.
    read -ra words <<<"${COMP_LINE:0:COMP_POINT}"
    [[ ${COMP_LINE:COMP_POINT-1:1} == " " ]] && words+=("")
    COMPREPLY=()
    while IFS= read -r word; do
        COMPREPLY+=("$(printf %q "$word")")
    done < <("${words[0]}" complete-word "${words[@]:1}" 2>/dev/null)
}
complete -o default -F _vregctl vregctl
